"""Has libSBML flatten a model that the `comp` package builds from others."""

import textwrap
from typing import Any

from ..formulas.errors import ReactionError
from ..formulas.expression import Circular, in_order_of_use
from .document import MAX_CAUSE, libsbml

# A model that holds two copies of another, and so on, doubles with each level.
_MAX_FLATTENED = 1_000_000


def flattened(document: Any) -> str:
    """It must name no other file, since libSBML would open that."""
    if _flattened_size(document) > _MAX_FLATTENED:
        raise ReactionError(f"The limit is {_MAX_FLATTENED:,} parts, once flattened.")
    options = libsbml().ConversionProperties()
    options.addOption("flatten comp", True)
    # Its checks would refuse a file for a fault in a note or in a unit.
    options.addOption("performValidation", False)
    document.getErrorLog().clearLog()
    status = document.convert(options)
    # It reports success even if it had to skip a reference that leads nowhere.
    errors = map(document.getError, range(document.getNumErrors()))
    messages = [x.getMessage().strip() for x in errors if x.isError() or x.isFatal()]
    if messages or status != libsbml().LIBSBML_OPERATION_SUCCESS:
        lines = dict.fromkeys(x.splitlines()[-1] for x in messages)
        cause = textwrap.shorten(" ".join(lines), MAX_CAUSE)
        raise ReactionError(f"The `comp` model cannot be flattened. {cause}".strip())
    return libsbml().writeSBMLToString(document)


def _flattened_size(document: Any) -> int:
    definitions = document.getPlugin("comp").getListOfModelDefinitions()
    models = {x.getId(): x for x in [*definitions, document.getModel()]}
    uses = {
        name: [x.getModelRef() for x in model.getPlugin("comp").getListOfSubmodels()]
        for name, model in models.items()
    }
    sizes: dict[str, int] = {}
    try:
        order = in_order_of_use(uses)
    except Circular as error:
        raise ReactionError(
            f"The model {error.name!r} holds a copy of itself."
        ) from None
    for name in order:
        if name not in models:
            raise ReactionError(f"The submodel {name!r} is not defined in this file.")
        own = models[name].getListOfAllElements().getSize()
        sizes[name] = 1 + own + sum(sizes[x] for x in uses[name])
    return sizes[document.getModel().getId()]
