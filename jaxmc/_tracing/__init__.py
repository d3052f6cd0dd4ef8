"""All that reads or rewrites a traced function, and so all that leans on JAX's inner workings."""
