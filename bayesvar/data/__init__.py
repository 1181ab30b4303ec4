"""From a user's frame to a checked, dated sample; and the bundled data."""
