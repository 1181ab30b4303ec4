"""Running many independent jobs, and keeping what they have finished."""
