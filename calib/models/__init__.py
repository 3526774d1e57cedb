"""The five shipped models. Nothing in the core imports them; users' own are in `user_models`."""
