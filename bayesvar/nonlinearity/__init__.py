"""Tests for a threshold and for a break."""
