"""Time maps, and the axis along which an output is rendered."""
