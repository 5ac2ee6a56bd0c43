"""Made-up traffic and the radios that send it."""
