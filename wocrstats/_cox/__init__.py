"""Cox's proportional hazards model, as one more loss for the GLM's solver."""
