"""Native gates, timing and IBM's rules."""
