"""Internal: replays any plan in OpenDSS and judges it."""
