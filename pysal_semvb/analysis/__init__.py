"""What users do with fitted models."""
