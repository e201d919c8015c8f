"""Eclipse decks."""
