"""Where along its route each step spent its time, learnt from the fleet. docs/method.md has the model."""
