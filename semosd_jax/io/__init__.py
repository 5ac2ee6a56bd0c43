"""File formats and the Hugging Face hub. Nothing here knows a code, a channel or a mode."""
