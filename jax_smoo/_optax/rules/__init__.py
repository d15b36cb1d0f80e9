"""Rules that turn the gradients of several objectives into one."""
