"""An adapter in front of a frozen int8 model that runs in ONNX Runtime, where no gradient reaches.

The model was trained on clean digits. Then its sensor drifts: the pixels get gains and offsets of
their own, and bleed into their neighbours. The adapter learns to undo that from the labels alone.
"""

import tempfile
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from onnx import helper, numpy_helper
from onnxruntime.quantization import QuantType, quantize_dynamic
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier
from torch import Tensor, nn

import psotrain


class Deployed(nn.Module):
    """All that you need around your own model file."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # Or its threads and torch's wait for each other.
        self.session = onnxruntime.InferenceSession(path, options)

    def forward(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.session.run(None, {"x": x.detach().numpy()})[0])


def write_int8_classifier(x: Tensor, y: Tensor, path: Path) -> None:
    """Stands for the file that you were given."""
    fitted = MLPClassifier((48,), solver="lbfgs", alpha=0.1, random_state=0).fit(x, y)
    named = zip(("w0", "w1", "b0", "b1"), fitted.coefs_ + fitted.intercepts_, strict=True)
    graph = helper.make_graph(
        [
            helper.make_node("Gemm", ["x", "w0", "b0"], ["z"]),
            helper.make_node("Relu", ["z"], ["h"]),
            helper.make_node("Gemm", ["h", "w1", "b1"], ["scores"]),
        ],
        "digits",
        [helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, [None, 64])],
        [helper.make_tensor_value_info("scores", onnx.TensorProto.FLOAT, [None, 10])],
        [numpy_helper.from_array(array.astype(np.float32), name) for name, array in named],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    quantize_dynamic(model, path, weight_type=QuantType.QInt8)


def main(max_evals: int = 3000) -> dict[str, float]:
    torch.manual_seed(0)
    pixels, labels = load_digits(return_X_y=True)
    x, y = torch.tensor(pixels).float() / 16, torch.tensor(labels)
    drifted = (0.4 * x + 0.6 * x.roll(1, dims=1)) * (0.5 + torch.rand(64)) + 0.5 * torch.rand(64)
    with tempfile.TemporaryDirectory() as folder:
        write_int8_classifier(x[::3], y[::3], path := Path(folder, "digits.onnx"))
        deployed = Deployed(path)

    adapter = nn.Linear(64, 64)
    adapter.load_state_dict({"weight": torch.eye(64), "bias": torch.zeros(64)})
    model, train = nn.Sequential(adapter, deployed), (drifted[1::3], y[1::3])
    psotrain.fit(model, train, nn.CrossEntropyLoss(), max_evals=max_evals, seed=0)

    outputs = {
        "clean digits": deployed(x[2::3]),
        "drifted": deployed(drifted[2::3]),
        "drifted, with the adapter": model(drifted[2::3]),
    }
    right = {name: float((o.argmax(1) == y[2::3]).float().mean()) for name, o in outputs.items()}
    print(*(f"{name}: {share:.1%} right" for name, share in right.items()), sep="\n")
    return right


if __name__ == "__main__":
    main()
