"""The degradation models. `models.registry` names them."""
