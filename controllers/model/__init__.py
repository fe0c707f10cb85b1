"""The linear model: LinDistFlow, radiality, devices and their corrections."""
