results: results/contacts
runs: 1
studies:
  contacts:
    model: contacts.py:contacts
    data: contacts.csv
