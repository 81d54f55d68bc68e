"""Denoising and inpainting of pictures, on patches coded by DTAMNet."""

from .denoiser import Denoiser

__all__ = ["Denoiser"]
