"""The paper's sampler, and its six rivals."""
