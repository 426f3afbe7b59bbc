"""The few constants of units and conditions that every layer shares."""

KELVIN = 273.15
HOUR, DAY = 3600.0, 86_400.0
ROOM_TEMPERATURE = 25.0
"""In °C. It is taken wherever nothing tells another."""
