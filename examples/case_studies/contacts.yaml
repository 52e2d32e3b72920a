results: results/contacts
runs: 1
studies:
  contacts:
    model: contacts.py:contacts
    data: contacts.csv
    gibbs: {budget: 100000}
