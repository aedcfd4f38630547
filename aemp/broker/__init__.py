"""The MQTT broker, embedded or outside, and the one session with it."""
