"""Exact updates of the duals on a spanning forest, where a sweep would spread them too slowly.

Start at `update`. It does not depend on the loss or on the other modes, so it also serves gaps, the
Huber loss, entry weights, and a chain beside other clustered modes.

One update costs tens of sweeps, so `reach` decides when a mode takes them. A mode that is a forest
takes them early if its error is smooth over many edges, and keeps them at every later λ. A graph
with cycles takes them late, on a spanning forest, which can carry only a small part of its flow.

They are slow where a long run has few fused edges but is stiff, as on a smooth curve with hardly
any noise and a large λ. The forest of clusters is then nearly the whole one.
"""
