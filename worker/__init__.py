"""Jobs on Redis: their store, the RQ workers that run them, and the embedded Redis. Nothing here is public."""
