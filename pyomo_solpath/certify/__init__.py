"""The pipeline behind ``solve`` and ``validate``, and its automatic choices."""
