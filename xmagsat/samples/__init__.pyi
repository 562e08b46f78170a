from ._mission import simulate_mission as simulate_mission
