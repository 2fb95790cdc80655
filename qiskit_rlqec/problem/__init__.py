"""What is to be protected, and with what: noise, actions and scenarios."""
