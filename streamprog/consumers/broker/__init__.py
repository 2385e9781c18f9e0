"""All that talks to Kafka. Only the folders below import a client library.

The rest of streamprog uses Cluster, Reader, Producer and Transactions. These hold what is the same
for every library, and reach the library through `interface.py`.
"""
