"""The skeleton formulation: local problems on condensed coarse cells."""
