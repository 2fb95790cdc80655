"""The transpiler pass ``ProtectDelays``."""
