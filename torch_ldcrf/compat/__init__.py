"""Drop-in replacements for pytorch-crf and sklearn-crfsuite."""
