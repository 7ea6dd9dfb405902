"""What aggregators believe about prices."""
