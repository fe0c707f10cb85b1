"""Real-time restoration with repair crews, after Fu, Núñez and De Schutter."""
