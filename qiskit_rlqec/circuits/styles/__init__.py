"""A program as a dynamic circuit, in each style of export."""
