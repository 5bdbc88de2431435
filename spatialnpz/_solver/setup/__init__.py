"""From a problem to the workspace that the time loop runs on."""
