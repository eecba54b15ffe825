"""The label-free methods. `base` lists them."""
