"""One recipe for each kind of run. ``recipe_for`` is the only place that asks for the kind."""

from torch_ldcrf.choices import RECIPES
from torch_ldcrf.config import UNLABELLED_KEYS, Config
from torch_ldcrf.errors import LDCRFError
from torch_ldcrf.key_uses import CHOOSING_KEYS, refuse_ignored
from torch_ldcrf.training.data.prepared import Prepared
from torch_ldcrf.training.recipes.base import Recipe
from torch_ldcrf.training.start.origin import Origin


def recipe_for(given: Config, data: Prepared, resumed: Config | None = None) -> Recipe:
    """The first of ``RECIPES`` that suits, with its settings checked.

    Args:
        given: Only what the user has set.
        resumed: The config of the run to resume, whose choices are kept.
    """
    if data.layout.width:  # Some columns were left out, which the run's config must repeat.
        given = given.by_default_in("data", columns=list(data.layout.columns or ()))
    idle = [f"data.{key}" for key in UNLABELLED_KEYS if getattr(given.data, key)]
    idle += ["train.teaching"] if given.train.teaching else []
    if idle and data.unlabelled is None:
        raise LDCRFError(f"{idle[0]} is for text without labels. Name that with --unlabelled.")
    origin = Origin.of(given)
    for kind in RECIPES.values() if origin.earlier else ():
        given = kind.starting_from(given, origin.earlier)
    kind = next(kind for kind in RECIPES.values() if kind.suits(given, data))
    recipe: Recipe = kind(kind.resuming(given, resumed, data) if resumed else given, data, origin)
    for section, key in CHOOSING_KEYS.items():
        chosen = getattr(getattr(recipe.job.config, section), key)
        refuse_ignored(getattr(given, section).model_fields_set, key, chosen)
    recipe.check()
    return recipe
