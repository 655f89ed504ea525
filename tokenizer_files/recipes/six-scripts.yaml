# An extension for the six languages that the released inventory serves worst:
#   myt5 inventory extend --byte-maps myt5-large --recipe six-scripts -o extended.json
base: myte-204-v1
name: released-plus-six
languages: [sat_Olck, ory_Orya, bod_Tibt, dzo_Tibt, shn_Mymr, tzm_Tfng]
selection: {rules: 60000, balancing_rounds: 0}
