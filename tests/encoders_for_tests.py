"""Tiny random encoders with tokenizers of their own, so that no test downloads anything."""

import json
import string

import torch
import transformers
from corpora_for_tests import demo_rows
from tokenizers import ByteLevelBPETokenizer

KINDS = ["bert", "roberta", "distilbert"]
WORDS = [token[0] for row in demo_rows() for token in row]


def _word_pieces():
    letters = string.ascii_letters + string.digits
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *string.punctuation, *letters]
    pieces += [f"##{letter}" for letter in letters] + [w[:5] for w in WORDS if w.isalpha()]
    vocabulary = {piece: i for i, piece in enumerate(dict.fromkeys(pieces))}
    return transformers.BertTokenizer(vocab=vocabulary, do_lower_case=False)


def _byte_pairs():
    learner, special = ByteLevelBPETokenizer(), ["<s>", "<pad>", "</s>", "<unk>", "<mask>"]
    texts = [f" {word}" for word in WORDS]
    learner.train_from_iterator(texts, 600, special_tokens=special, show_progress=False)
    model = json.loads(learner.to_str())["model"]
    merges = list(map(tuple, model["merges"]))
    return transformers.RobertaTokenizer(vocab=model["vocab"], merges=merges, add_prefix_space=True)


def save_encoder(kind, folder, seed=0):
    tokenizer = _byte_pairs() if kind == "roberta" else _word_pieces()
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    sizes |= {"hidden_dim" if kind == "distilbert" else "intermediate_size": 32}
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=len(tokenizer), max_position_embeddings=130, **sizes
    )
    torch.manual_seed(seed)
    transformers.AutoModel.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)
