"""Terms and domains, as users write them and as flat arrays, and their bound h̄."""
