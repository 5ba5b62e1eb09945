"""Writing files safely, and saving and exporting models."""
