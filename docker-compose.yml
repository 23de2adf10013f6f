# Written by `prftps compose`. Each agent prints its result, and keeps it in /state/result.json.
# Each `up` runs afresh, on the job and the data as they are then.
services:
  coordinator:
    image: prftps:checkout
    pull_policy: never
    command: [coordinator, /job/paper.toml, --state=/state, '--bind=0.0.0.0:7700', '--advertise=coordinator:7700',
      --mailboxes=/mail, --exit-when-served, --afresh]
    volumes:
    - {type: volume, source: coordinator-state, target: /state}
    - {type: bind, source: ./configs/paper.toml, target: /job/paper.toml, read_only: true}
    - {type: volume, source: a1-invite, target: /mail/a1}
    - {type: volume, source: a2-invite, target: /mail/a2}
    - {type: volume, source: a3-invite, target: /mail/a3}
    - {type: volume, source: a4-invite, target: /mail/a4}
    - {type: volume, source: a5-invite, target: /mail/a5}
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    depends_on: [a1, a2, a3, a4, a5]
  a1:
    image: prftps:checkout
    pull_policy: build
    command: [agent, --invite=/mail/invite, --wait-for-invite=300, --state=/state, --afresh, '--bind=0.0.0.0:7700',
      '--advertise=a1:7700', --data=/site/data.csv]
    volumes:
    - {type: volume, source: a1-invite, target: /mail, read_only: true}
    - {type: volume, source: a1-state, target: /state}
    - {type: bind, source: ./configs/paper/a1.csv, target: /site/data.csv, read_only: true}
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    build: .
  a2:
    image: prftps:checkout
    pull_policy: never
    command: [agent, --invite=/mail/invite, --wait-for-invite=300, --state=/state, --afresh, '--bind=0.0.0.0:7700',
      '--advertise=a2:7700', --data=/site/data.csv]
    volumes:
    - {type: volume, source: a2-invite, target: /mail, read_only: true}
    - {type: volume, source: a2-state, target: /state}
    - {type: bind, source: ./configs/paper/a2.csv, target: /site/data.csv, read_only: true}
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    depends_on: [a1]
  a3:
    image: prftps:checkout
    pull_policy: never
    command: [agent, --invite=/mail/invite, --wait-for-invite=300, --state=/state, --afresh, '--bind=0.0.0.0:7700',
      '--advertise=a3:7700', --data=/site/data.csv]
    volumes:
    - {type: volume, source: a3-invite, target: /mail, read_only: true}
    - {type: volume, source: a3-state, target: /state}
    - {type: bind, source: ./configs/paper/a3.csv, target: /site/data.csv, read_only: true}
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    depends_on: [a1]
  a4:
    image: prftps:checkout
    pull_policy: never
    command: [agent, --invite=/mail/invite, --wait-for-invite=300, --state=/state, --afresh, '--bind=0.0.0.0:7700',
      '--advertise=a4:7700', --data=/site/data.csv]
    volumes:
    - {type: volume, source: a4-invite, target: /mail, read_only: true}
    - {type: volume, source: a4-state, target: /state}
    - {type: bind, source: ./configs/paper/a4.csv, target: /site/data.csv, read_only: true}
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    depends_on: [a1]
  a5:
    image: prftps:checkout
    pull_policy: never
    command: [agent, --invite=/mail/invite, --wait-for-invite=300, --state=/state, --afresh, '--bind=0.0.0.0:7700',
      '--advertise=a5:7700', --data=/site/data.csv]
    volumes:
    - {type: volume, source: a5-invite, target: /mail, read_only: true}
    - {type: volume, source: a5-state, target: /state}
    - {type: bind, source: ./configs/paper/a5.csv, target: /site/data.csv, read_only: true}
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: ['no-new-privileges:true']
    depends_on: [a1]
volumes:
  coordinator-state: {}
  a1-invite: {}
  a1-state: {}
  a2-invite: {}
  a2-state: {}
  a3-invite: {}
  a3-state: {}
  a4-invite: {}
  a4-state: {}
  a5-invite: {}
  a5-state: {}
