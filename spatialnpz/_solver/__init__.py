"""The compiled core: stepper, stored past, memories and code generation."""
