"""Our own exact searches. They propose points and multipliers, and `checking` judges them."""
