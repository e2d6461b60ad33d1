"""Our own optimisers. They take problems and propose answers, which `checking` judges."""
