"""Many runs at once: yield, capability, gauge studies, and the screening loop."""
