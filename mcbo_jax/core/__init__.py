"""The mathematics that several methods share, as pure functions on arrays. Private."""
