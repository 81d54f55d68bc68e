"""A module saved to the current folder with a dynamic batch, and run as a deployment would."""

import torch


def _dynamic(example):
    return [{0: torch.export.Dim("batch")}] * len(example)


def exported(module, *example):
    program = torch.export.export(module, example, dynamic_shapes=_dynamic(example))
    torch.export.save(program, "program.pt2")
    return torch.export.load("program.pt2")


def aot_inductor(module, *example):
    program = exported(module, *example)
    path = torch._inductor.aoti_compile_and_package(program, package_path="package.pt2")
    return torch._inductor.aoti_load_package(path)


def onnx_runtime(module, *example):
    import onnxruntime

    torch.onnx.export(
        module, example, "model.onnx", dynamic_shapes=_dynamic(example), verbose=False
    )
    session = onnxruntime.InferenceSession("model.onnx")

    def run(*inputs):
        names = (given.name for given in session.get_inputs())
        arrays = {name: tensor.numpy() for name, tensor in zip(names, inputs, strict=True)}
        return torch.from_numpy(session.run(None, arrays)[0])

    return run
