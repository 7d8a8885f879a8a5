"""Takes one of the controller's steps: whole if it can, and otherwise in parts."""
