"""The model that ``train.init_from`` names. One from another tool also lends its templates."""

from pathlib import Path

from torch_ldcrf.config import Config
from torch_ldcrf.engine import Engine
from torch_ldcrf.features.templates import Template
from torch_ldcrf.interchange.foreign import IMPORTED
from torch_ldcrf.model_files import read_model


def earlier_model(config: Config) -> Engine | None:
    path = config.train.init_from
    return read_model(Path(path), encoding=config.data.encoding) if path else None


def imported_templates(model: Engine | None) -> list[Template]:
    return model.extractor.templates if model is not None and IMPORTED in model.about else []


def with_earlier_templates(config: Config) -> Config:
    """Features of our own choosing would have nothing in common with such a model."""
    if config.features or config.model.template or not imported_templates(earlier_model(config)):
        return config
    return config.but(model=config.model.but(template=config.train.init_from))
