from ._mission import simulate_mission as simulate_mission
from ._observatories import simulate_observatories as simulate_observatories
