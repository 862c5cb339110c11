"""No unit effects: a cross-section, or a panel whose rows are pooled, by maximum likelihood."""

from choicemodels.binary._pooled._treatment import NoEffects

__all__ = ["NoEffects"]
