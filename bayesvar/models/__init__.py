"""The models: each is a description, a sampler and a law of motion."""
