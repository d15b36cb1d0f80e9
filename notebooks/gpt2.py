"""GPT-2 (Radford et al., 2019) in Flax NNX with LoRA adapters (Hu et al., 2021), and two texts."""

import inspect
import json
import re
from pathlib import Path
from pydoc_data.topics import topics

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from huggingface_hub import snapshot_download
from safetensors import safe_open
from tokenizers import CompiledTokenizer, Tokenizer

FILES = ["config.json", "tokenizer.json", "model.safetensors"]


class Weights(nnx.Module):
    """Those of one layer, under the names that they have in the model's file."""

    def __init__(self, file: safe_open, name: str) -> None:
        self.weight = nnx.Param(jnp.asarray(file.get_tensor(f"{name}.weight")))
        if f"{name}.bias" in file.keys():  # noqa: SIM118 (it is no dictionary)
            self.bias = nnx.Param(jnp.asarray(file.get_tensor(f"{name}.bias")))


class Linear(Weights):
    def __call__(self, x: jax.Array) -> jax.Array:
        return x @ self.weight[...] + self.bias[...]


class Adapted(Linear):
    def __init__(self, file: safe_open, name: str, rank: int, rngs: nnx.Rngs) -> None:
        super().__init__(file, name)
        self.lora = nnx.LoRA(len(self.weight), rank, len(self.bias), rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        return super().__call__(x) + self.lora(x)


class Norm(Weights):
    def __call__(self, x: jax.Array) -> jax.Array:
        return jax.nn.standardize(x, epsilon=1e-5) * self.weight[...] + self.bias[...]


class Block(nnx.Module):
    def __init__(self, file: safe_open, name: str, heads: int, rank: int, rngs: nnx.Rngs) -> None:
        self.heads = heads
        self.ln_1, self.ln_2 = Norm(file, f"{name}.ln_1"), Norm(file, f"{name}.ln_2")
        self.attn = nnx.Dict(
            c_attn=Adapted(file, f"{name}.attn.c_attn", rank, rngs),
            c_proj=Linear(file, f"{name}.attn.c_proj"),
        )
        self.mlp = nnx.Dict({x: Linear(file, f"{name}.mlp.{x}") for x in ("c_fc", "c_proj")})

    def __call__(self, x: jax.Array) -> jax.Array:
        parts = jnp.split(self.attn.c_attn(self.ln_1(x)), 3, axis=-1)
        parts = [part.reshape(*x.shape[:2], self.heads, -1) for part in parts]
        x += self.attn.c_proj(jax.nn.dot_product_attention(*parts, is_causal=True).reshape(x.shape))
        return x + self.mlp.c_proj(jax.nn.gelu(self.mlp.c_fc(self.ln_2(x))))


class GPT2(nnx.Module):
    def __init__(self, file: safe_open, config: dict[str, int], rank: int, rngs: nnx.Rngs) -> None:
        top = "transformer." if "transformer.wte.weight" in file.keys() else ""  # noqa: SIM118
        self.wte, self.wpe = Weights(file, f"{top}wte"), Weights(file, f"{top}wpe")
        names = [f"{top}h.{i}" for i in range(config["n_layer"])]
        self.h = nnx.List([Block(file, name, config["n_head"], rank, rngs) for name in names])
        self.ln_f = Norm(file, f"{top}ln_f")

    def __call__(self, tokens: jax.Array) -> jax.Array:
        """The logits of the next token, at each place of each sequence."""
        x = self.wte.weight[...][tokens] + self.wpe.weight[: tokens.shape[1]]
        for block in self.h:
            x = block(x)
        return jnp.einsum("btd,vd->btv", self.ln_f(x), self.wte.weight[...])


def load(name: str, rank: int = 4) -> tuple[GPT2, CompiledTokenizer]:
    """From a folder, or else by its name on the Hugging Face Hub."""
    folder = Path(name if Path(name).is_dir() else snapshot_download(name, allow_patterns=FILES))
    config = json.loads((folder / "config.json").read_text())
    with safe_open(folder / "model.safetensors", "numpy") as file:
        model = GPT2(file, config, rank, nnx.Rngs(0))
    return model, Tokenizer.from_file(str(folder / "tokenizer.json")).compile()


def next_token_loss(model: GPT2, tokens: jax.Array) -> jax.Array:
    logits = model(tokens[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()


def code_and_prose() -> tuple[str, str]:
    """Python's own `inspect` module without its indentation, and the sentences of its help."""
    code = re.sub(r'""".*?"""|#[^\n]*', "", inspect.getsource(inspect), flags=re.S)
    paragraphs = (" ".join(x.split()) for text in topics.values() for x in text.split("\n\n"))
    prose = dict.fromkeys(x for x in paragraphs if re.fullmatch(r"[A-Za-z ,.;:-]{80,}", x))
    return re.sub(r"\n\s+", "\n", code), " ".join(prose)


def sequences(tokenizer: CompiledTokenizer, text: str, length: int) -> np.ndarray:
    """Rows of `length` tokens and the one after them, in the order of the text."""
    tokens = np.array(tokenizer.encode(text).ids, np.int32)
    return tokens[: len(tokens) // (length + 1) * (length + 1)].reshape(-1, length + 1)
