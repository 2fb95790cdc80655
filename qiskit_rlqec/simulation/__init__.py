"""The two engines that evolve a logical qubit, and the environments built on them."""
