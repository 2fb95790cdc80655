"""Planning on the POMDP: policy evaluation and iteration, and the searches for codes."""
