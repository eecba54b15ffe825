"""What is learnt by reading a scene. Knows no method."""
