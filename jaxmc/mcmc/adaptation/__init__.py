"""What chains learn together in warm-up."""

from jaxmc.mcmc.adaptation._metric import Metric
from jaxmc.mcmc.adaptation._warmup import Dial, Warmup
