"""What the simulator and the methods may ask of a model, and the rate tables that most have."""
